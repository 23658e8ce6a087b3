"""The one lifecycle that every rollout goes through: start, agent, guard, verify, collect, stop."""
