"""The runtime of `replay`, `demo` and `live`: the whole pipeline in one process, with no servers."""
