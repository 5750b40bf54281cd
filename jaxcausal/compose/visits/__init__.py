"""What the methods over visits share above their models: terms, diagnostics and figures."""
