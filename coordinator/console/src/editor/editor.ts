// The one SQL editor of the page.

import {
  acceptCompletion,
  autocompletion,
  closeBrackets,
  closeBracketsKeymap,
  closeCompletion,
  moveCompletionSelection,
} from "@codemirror/autocomplete";
import { defaultKeymap, history, historyKeymap } from "@codemirror/commands";
import { bracketMatching, syntaxHighlighting } from "@codemirror/language";
import { setDiagnostics, type Diagnostic } from "@codemirror/lint";
import { EditorView, keymap, lineNumbers, placeholder } from "@codemirror/view";
import { classHighlighter } from "@lezer/highlight";
import { effect } from "@preact/signals";
import { run, setback } from "../answer/answers";
import { notify } from "../Notice";
import { stored } from "../stored";
import { dialect, sources } from "./completion";

export const draft = stored("sessionStorage", "draft", "");

/** The text that the console last put there. While it stands unchanged, another may take its place. */
let offered = "";

export const editor = new EditorView({
  doc: draft.peek(),
  extensions: [
    EditorView.cspNonce.of(document.querySelector<HTMLMetaElement>("meta[name=style-nonce]")?.content ?? ""),
    EditorView.contentAttributes.of({ "aria-label": "SQL" }),
    EditorView.lineWrapping,
    EditorView.updateListener.of(({ docChanged, state }) => {
      if (docChanged) draft.value = state.doc.toString();
    }),
    // The page takes a dropped file as a table, unless it is a query.
    EditorView.domEventHandlers({ drop: (event) => !isScript(event) && Boolean(event.dataTransfer?.files.length) }),
    keymap.of([
      // The page runs the query on this key, wherever the focus is.
      { key: "Mod-Enter", run: (view) => (closeCompletion(view), true) },
      {
        key: "Tab",
        run: (view) => acceptCompletion(view) || (moveCompletionSelection(true)(view) && acceptCompletion(view)),
      },
      ...closeBracketsKeymap,
      ...defaultKeymap,
      ...historyKeymap,
    ]),
    // With nothing selected, Enter after an alias begins a new line.
    autocompletion({ override: sources, icons: false, selectOnOpen: false }),
    bracketMatching(),
    closeBrackets(),
    dialect.language,
    history(),
    lineNumbers(),
    placeholder("SELECT * FROM site.table …"),
    syntaxHighlighting(classHighlighter),
  ],
});

export function isScript({ dataTransfer }: DragEvent): boolean {
  return /\.sql$/i.test(dataTransfer?.files[0]?.name ?? "");
}

/** Undo brings the former text back. */
export function replaceText(sql: string): void {
  const insert = editor.state.toText(sql);
  editor.dispatch({ changes: { from: 0, to: editor.state.doc.length, insert }, selection: { anchor: insert.length } });
  offered = draft.value;
}

export function insertText(text: string): void {
  editor.dispatch(editor.state.replaceSelection(text), { scrollIntoView: true });
  editor.focus();
}

/** Runs a query that the console has written, and shows its text unless the user's own is there. */
export function runWritten(sql: string): Promise<void> {
  if (draft.value.trim() === "" || draft.value === offered) replaceText(sql);
  return run(sql);
}

/** Runs the selection, or else all the text. */
export function runDraft(): void {
  const { from, to, empty } = editor.state.selection.main;
  const sql = empty ? draft.value : editor.state.sliceDoc(from, to);
  if (sql.trim() === "") notify("Write a query first.");
  else void run(sql);
}

export function linkToDraft(): string {
  return `${location.origin}/#${new URLSearchParams({ sql: draft.value }).toString()}`;
}

/** Anybody can send a link, so its query waits for the user. */
export function followLink(): void {
  const sql = new URLSearchParams(location.hash.slice(1)).get("sql");
  if (sql === null) return;
  window.history.replaceState(null, "", "/");
  replaceText(sql);
  offered = "";
  notify("This query came from a link, and has not run. Read it, and then press Run.");
}

function diagnostics(): Diagnostic[] {
  const fault = setback.value;
  if (fault === null || fault === "cancelled" || !fault.position) return [];
  const start = draft.peek().indexOf(fault.sql);
  if (start < 0) return [];
  // The server counts characters, and the editor UTF-16 code units.
  const before = Array.from(fault.sql).slice(0, fault.position - 1);
  const from = start + Math.min(before.join("").length, fault.sql.trimEnd().length - 1);
  const length = /^("[^"]*"|[\p{L}\p{N}_]+)(\.("[^"]*"|[\p{L}\p{N}_]+))*/u.exec(draft.peek().slice(from))?.[0].length;
  return [{ from, to: from + (length ?? 1), severity: "error", message: fault.message.split("\n")[0] ?? "" }];
}

effect(() => {
  const found = diagnostics();
  const effects = found.map(({ from }) => EditorView.scrollIntoView(from));
  editor.dispatch(setDiagnostics(editor.state, found), { effects });
});
