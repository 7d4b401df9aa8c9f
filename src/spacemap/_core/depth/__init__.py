"""Sequencing depth, and its removal from the radius. docs/methods/depth.md gives the reasons."""
