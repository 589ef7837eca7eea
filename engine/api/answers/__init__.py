"""What `fit`, `apply` and `updated` return. Each is a thin public class over its contents."""
