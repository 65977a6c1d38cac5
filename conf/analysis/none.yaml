# The report says only how well the model fits.
level: none
