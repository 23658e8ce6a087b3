"""What a trial does differently for a BenchFlow package: scenes and users, and the verifier's strategies."""
