"""All the figures. No other package imports Matplotlib.

`figures` makes and saves figures, and lays out their panels. `axes` styles one panel and draws
bands, intervals and shading on it. The other modules build on those two: `result` draws what `run`
and `series` return, `study` and `fit` draw the figures of the reports, and `diagram` the flows.

This package lies below studies and fits, so it imports their classes for type annotations only.
"""
