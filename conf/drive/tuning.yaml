# Each bin given its covariates. The last four keys also take values by name: {angle:360}.
covariates: null  # names; null takes all that the recording has
period: auto  # a number; null for none; auto finds 2 pi or 360 where the values wrap
categorical: null  # null takes names and up to 32 whole numbers for categories
n_basis: null  # the splines along each dimension; null chooses by validation
lags: null  # bins, such as [-2,-1,0]; a positive lag reads the covariate earlier
