"""Runs on a pyadjoint tape. docs/explanation/development.md follows a step there and back."""
