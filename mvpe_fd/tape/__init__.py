"""Runs on a pyadjoint tape. docs/development.md follows one step forwards and backwards."""
