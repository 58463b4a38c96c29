"""The regulators' returns. A site or a row of an audit gives a `System`, and each regulator's module its fields."""
