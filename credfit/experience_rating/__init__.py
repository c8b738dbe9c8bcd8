"""From estimates to premiums: the policyholders' history, and the rows to price."""
