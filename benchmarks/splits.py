"""The fixed train and test parts of the public recordings on which all figures are measured."""

import numpy as np

import rp_torch as rp


def reference_split(name: str) -> tuple[rp.Raster, rp.Raster]:
    """`(train, test)` of visual_cortex, retina, retina_movie or hippocampus."""
    raster = rp.data.load_dataset(name.removesuffix("_movie"))
    index = np.arange(len(raster))
    if name == "visual_cortex":  # 100,000 random patterns each
        order = np.random.default_rng(0).permutation(len(raster))
        return raster[order[:100_000]], raster[order[100_000:200_000]]
    repeat, frame = np.divmod(index, 953)
    test = {
        "retina": repeat % 3 == 2,  # every third repeat of the movie
        "retina_movie": frame * 18 // 953 % 3 == 2,  # every third second or so of the movie itself
        "hippocampus": index * 40 // len(raster) % 4 == 3,  # every fourth of 40 blocks in time
    }[name]
    return raster[~test], raster[test]
