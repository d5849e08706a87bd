from reference.pages import FOLDER, pages

written = pages()
FOLDER.mkdir(exist_ok=True)
for old in FOLDER.glob("*.md"):
    if old.name not in written:
        old.unlink()
for name, text in written.items():
    (FOLDER / name).write_text(text, encoding="utf-8", newline="\n")
