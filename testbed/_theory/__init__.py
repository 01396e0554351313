"""The paper's programs, theorems and constructions. No solver is imported until one runs."""
