"""Runs on a pyadjoint tape. docs/explanation/development.md follows one step forwards and backwards."""
