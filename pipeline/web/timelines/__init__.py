"""Charts and figures over a chosen period, which several views show."""
