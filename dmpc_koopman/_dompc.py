"""do-mpc, imported without its warnings about optional features that are not used here."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import do_mpc

__all__ = ["do_mpc"]
