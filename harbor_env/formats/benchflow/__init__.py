"""BenchFlow packages: task.md, prompts/, oracle/ and verifier/. The reference is benchflow 0.6.2."""
