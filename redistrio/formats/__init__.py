"""The data on disk: file formats and durable file operations. Nothing here awaits."""
