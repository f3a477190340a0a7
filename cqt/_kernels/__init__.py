"""Operations on plain arrays."""
