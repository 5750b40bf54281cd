"""One module or package per method: a front door over a pure kernel. Private."""
