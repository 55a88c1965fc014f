"""The last pass: LLVM's intermediate language, as text, with explicit vectors."""
