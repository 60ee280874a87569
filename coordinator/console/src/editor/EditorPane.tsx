import { useSignal } from "@preact/signals";
import { Bookmark, FilePlus2, Link, Play, Square } from "lucide";
import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { cancel, running } from "../answer/answers";
import { Icon } from "../controls";
import { save, titleOf } from "../library";
import { notify } from "../Notice";
import { takeFiles } from "../sidebar/OwnTables";
import { draft, editor, linkToDraft, runDraft } from "./editor";

async function copyLink(): Promise<void> {
  try {
    await navigator.clipboard.writeText(linkToDraft());
    notify("The link is on the clipboard.");
  } catch {
    history.replaceState(null, "", linkToDraft());
    notify("The link is in the address bar.");
  }
}

function Save(): JSX.Element {
  const [title, menu] = [useSignal(""), useRef<HTMLFormElement>(null)];
  const submit = (event: Event): void => {
    event.preventDefault();
    notify(`Saved as “${title.value}”.`);
    save(title.value, draft.value);
    menu.current?.hidePopover();
  };
  return (
    <>
      <button
        class="plain"
        popovertarget="save"
        disabled={draft.value.trim() === ""}
        onClick={() => (title.value = titleOf(draft.value))}
      >
        <Icon of={Bookmark} /> Save
      </button>
      <form id="save" popover="auto" class="menu" ref={menu} onSubmit={submit}>
        <label>
          Name of the query
          <input
            required
            autofocus
            value={title}
            onInput={({ currentTarget }) => (title.value = currentTarget.value)}
          />
        </label>
        <button class="primary">Save in this browser</button>
      </form>
    </>
  );
}

export function EditorPane(): JSX.Element {
  const [holder, chooser] = [useRef<HTMLDivElement>(null), useRef<HTMLInputElement>(null)];
  useEffect(() => {
    holder.current?.append(editor.dom);
    editor.focus();
  }, [holder]);
  return (
    <section class="editor" aria-label="Query">
      <div class="toolbar">
        {running.value ? (
          <button class="run" onClick={cancel}>
            <Icon of={Square} /> Cancel
          </button>
        ) : (
          <button class="run primary" title="Run the selection, or else all the text" onClick={runDraft}>
            <Icon of={Play} /> Run
          </button>
        )}
        <kbd>Ctrl+Enter</kbd>
        <span class="spacer" />
        <Save />
        <button class="plain" disabled={draft.value.trim() === ""} onClick={() => void copyLink()}>
          <Icon of={Link} /> Copy link
        </button>
        <button class="plain" onClick={() => chooser.current?.click()}>
          <Icon of={FilePlus2} /> Add file
        </button>
        <input
          type="file"
          multiple
          hidden
          ref={chooser}
          onChange={({ currentTarget }) => {
            takeFiles(currentTarget.files);
            currentTarget.value = "";
          }}
        />
      </div>
      <div class="text" ref={holder} />
    </section>
  );
}
