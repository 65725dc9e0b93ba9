"""The option `control_checkpoint`. docs/resuming.md says what it promises."""
