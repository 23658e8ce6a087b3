"""The verifiers adapters. No other folder imports verifiers."""
