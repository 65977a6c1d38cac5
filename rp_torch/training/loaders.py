"""The whole training raster behind a loader, ours or a user's."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from rp_torch.checks import check_memory
from rp_torch.data import Raster, as_raster, check_patterns
from rp_torch.optim.algorithm import State

Batch = Tensor | Raster | tuple[Tensor, ...] | list[Tensor]


class Steps:
    """A loader that holds a raster, and gives one empty batch for each step of an epoch.

    Its place in the data is part of the algorithm's state, so it has none of its own. Saying so
    tells Lightning that a fit may resume in the middle of an epoch.
    """

    def __init__(self, raster: Raster, length: int) -> None:
        self.raster, self.length = raster, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.length))

    def state_dict(self) -> State:
        return {}

    def load_state_dict(self, state: State) -> None:
        pass


def patterns_of(batch: Batch) -> Tensor | Raster:
    """The batch itself, or the first item of one such as a `TensorDataset` gives."""
    return batch[0] if isinstance(batch, tuple | list) else batch


def read_whole(loader: Iterable[Batch] | Steps | Raster, n_neurons: int) -> Raster:
    """All the patterns that `loader` draws from, in the order of its data set.

    Shuffling is undone, as the default prior depends on the order in time, and so does the
    checksum by which a resumed fit knows its data.
    """
    if isinstance(loader, Steps):
        return loader.raster
    if isinstance(loader, Raster):
        return loader
    if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
        rows = _rows(loader)
        if isinstance(loader.dataset, Raster):
            return loader.dataset[rows]
        size = None if loader.batch_sampler is None else loader.batch_size or 1024
        loader = DataLoader(loader.dataset, size, sampler=rows, collate_fn=loader.collate_fn)
    batches, n_bytes = [], 0
    for batch in loader:
        x = check_patterns(patterns_of(batch), n_neurons).detach()
        batches.append(x.reshape(-1, x.shape[-1]).to("cpu", torch.uint8, copy=True))
        n_bytes += 2 * x.numel()
        check_memory(n_bytes, "The loader's patterns", "A fit needs a loader that ends.")
    if not batches:
        raise ValueError("The training loader holds no patterns. Check its data set and sampler.")
    return as_raster(torch.cat(batches))


def _rows(loader: DataLoader[Batch]) -> list[int]:
    if isinstance(loader.sampler, DistributedSampler):  # ranks share out the work themselves
        return list(range(len(loader.dataset)))  # type: ignore[arg-type]
    if loader.batch_size is None and loader.batch_sampler is not None:
        return sorted(row for batch in loader.batch_sampler for row in batch)
    return sorted(loader.sampler)
