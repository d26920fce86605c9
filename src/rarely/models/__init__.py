"""What users simulate: one kind of model a file, each with its transition, and static events' inputs."""
