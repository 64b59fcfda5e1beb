"""The leaf that every layer may import: units, time, errors and the shapes that cross layers."""
