"""An import path that the first release's example used. The code is in adapters/verifiers."""
