"""Operations on S-parameters: combining, de-embedding, mixed mode and figures. `renormalize.py` is a short one."""
