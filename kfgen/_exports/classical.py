from kfgen.filters.fixed_memory import FixedMemoryFilter
from kfgen.filters.polynomial import ExpandingMemoryFilter, FadingMemoryFilter

__all__ = ["ExpandingMemoryFilter", "FadingMemoryFilter", "FixedMemoryFilter"]
