"""The maths of lasers, components and equivalent circuits."""
