"""The table of reshaped projections in docs/learned-projections.md, in about a minute."""

from splits import reference_split

import rp_torch as rp

train, test = reference_split("visual_cortex")
models = {
    "random": rp.RPCircuit(50, 300, seed=0),
    "reshaped": rp.ReshapedRP(50, 300, seed=0),
    "homeostatic": rp.ReshapedRP(50, 300, total_weight=4, seed=0),
    "bounded": rp.ReshapedRP(50, 300, max_weight=1, seed=0),
}
for name, model in models.items():
    report = rp.fit(model, train, seed=0, progress=False)
    print(f"{name}: {rp.evaluate(model, test).bits_per_pattern:.2f} bits in {report.seconds:.0f} s")
