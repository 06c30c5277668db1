"""Which steps are taken: equal ones, or ones that keep the error within a tolerance."""
