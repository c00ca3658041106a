"""The pipeline tasks: connections, configuration and Butler I/O."""
