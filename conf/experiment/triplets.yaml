# @package _global_
# RP and pairwise fits of populations with known triplet interactions. It makes its own data.
experiment:
  _target_: rp_torch.experiments.triplets.run
  kappas: [0, 0.5, 1, 1.5, 2, 3]  # strengths of the triplets
  projections: [120, 1000]
  n_populations: 4  # at each strength
  n_neurons: 15  # 20 at most
  n_patterns: 100000
