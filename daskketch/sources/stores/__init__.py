"""Disks, object stores and web servers: how bytes are fetched and written."""
