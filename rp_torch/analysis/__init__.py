"""What a fitted model says about a recording. The figures are in `rp.report`."""

__all__: list[str] = []
