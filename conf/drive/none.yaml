# Each bin by itself, with no context.
