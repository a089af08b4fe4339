"""Channels: which samples are used, one timeline for them all, and corrections of each."""
