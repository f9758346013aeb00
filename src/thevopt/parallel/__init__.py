"""Communicators, collective errors and threads."""
