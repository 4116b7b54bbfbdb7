"""Injection and recovery studies."""
