"""Live panels. Private.

A value goes round one loop: from a control in `widgets`, to a trait in `state`, to the filter in
`compute`, to a picture in `views`, and back to `widgets`. `panel` and `live` join the stretches.
"""
