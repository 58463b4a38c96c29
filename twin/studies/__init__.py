"""What-if studies on a scenario, and the calculations that go with them."""
