"""Why a window is not as usual: which values of fields and labels account for it, and since when."""
