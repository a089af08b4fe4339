"""All that depends on numba's and LLVM's internals. pyproject.toml caps their versions."""
