"""The parts of a model, whatever its class: p(x | c) ∝ exp(logits(c) · x − energy(x))."""

from typing import TYPE_CHECKING, NamedTuple, cast

from torch import nn

from rp_torch import contract
from rp_torch.contract.matching import HasUnits, Patterns
from rp_torch.data import Raster
from rp_torch.models.base import EnergyModel
from rp_torch.models.drives.base import Drive
from rp_torch.models.observations import COUNTS, PATTERNS, Observation

if TYPE_CHECKING:
    from rp_torch.models.conditional import Conditional


class Parts(NamedTuple):
    """With no energy the neurons are independent, and with no drives the logits are zero."""

    energy: EnergyModel | None
    drives: tuple[Drive, ...]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates that the drives read."""
        return tuple(dict.fromkeys(name for drive in self.drives for name in drive.covariates))

    @property
    def reach(self) -> int:
        """How many bins of earlier patterns the drives read."""
        return max((drive.reach for drive in self.drives), default=0)


def parts_of(model: object) -> Parts:
    """The model's energy and drives. Code above this package asks for these, not for a class."""
    if isinstance(model, EnergyModel):
        return Parts(model, ())
    if not isinstance(getattr(model, "drives", None), nn.ModuleList):
        raise ValueError(
            f"Expected a model such as rp.RPCircuit, got {type(model).__name__}. The model comes "
            "first, and your own must subclass rp.EnergyModel."
        )
    conditional = cast("Conditional", model)
    return Parts(conditional.model, tuple(conditional.drives))


def observation_of(model: object) -> Observation:
    """Whether the model describes patterns or counts, and what follows from that."""
    return COUNTS if parts_of(model).drives and cast("Conditional", model).counts else PATTERNS


def energy_alone(model: object) -> EnergyModel:
    """The model, for a use that needs one distribution over patterns."""
    energy, drives = parts_of(model)
    if energy is None or drives:
        raise ValueError(
            "This needs one distribution over patterns, and a Conditional has another in each "
            "bin. Use rp.evaluate for its likelihood, or model.simulate for patterns."
        )
    return energy


def raster_for(model: object, data: Patterns) -> Raster:
    """`data` with the model's units in its order, unless it has other units or another bin size."""
    parts_of(model)
    raster = contract.matched(cast(HasUnits, model), data)
    contract.check_bin_size(cast(HasUnits, model), raster)
    return raster
