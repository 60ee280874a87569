// The page: its header, and the workspace or the list of queries beneath it.

import { signal, useSignal } from "@preact/signals";
import { FilePlus2, LogOut, Moon, Sun, Unplug } from "lucide";
import type { JSX } from "preact";
import { useEffect } from "preact/hooks";
import { Activity } from "./Activity";
import { AnswerPane } from "./answer/AnswerPane";
import { refreshCatalog } from "./catalog";
import { IconButton, Placeholder, Splitter, Tabs } from "./controls";
import { isScript, runDraft } from "./editor/editor";
import { EditorPane } from "./editor/EditorPane";
import { poll } from "./http";
import { MapPane } from "./map/MapPane";
import { Notice } from "./Notice";
import type { Session } from "./protocol";
import { connect, failure, leave, session } from "./session/session";
import { SignIn } from "./session/SignIn";
import { signedOut, token } from "./session/token";
import { takeFiles } from "./sidebar/OwnTables";
import { list, Sidebar } from "./sidebar/Sidebar";
import { stored } from "./stored";
import { isDark, switchTheme } from "./theme";

const PAGES = ["Query", "Activity"] as const;
const page = signal<(typeof PAGES)[number]>("Query");

const width = stored("localStorage", "width", 52);
const height = stored("localStorage", "height", 30);

function Workspace({ of }: { of: Session }): JSX.Element {
  const isDragging = useSignal(false);
  useEffect(() => poll(refreshCatalog, 30_000), []);
  useEffect(() => {
    const runOnKey = (event: KeyboardEvent): void => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && page.value === "Query") runDraft();
    };
    addEventListener("keydown", runOnKey);
    return () => {
      removeEventListener("keydown", runOnKey);
    };
  }, []);
  const drag = (event: DragEvent): void => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    isDragging.value = event.type === "dragover";
    if (event.type !== "drop" || isScript(event)) return;
    list.value = "Tables";
    takeFiles(event.dataTransfer.files);
  };
  return (
    <div class="workspace" hidden={page.value !== "Query"} onDragOver={drag} onDragLeave={drag} onDrop={drag}>
      <Sidebar />
      <main style={{ "--width": `${width.value}%`, "--height": `${height.value}%` }}>
        <div class="query">
          <EditorPane />
          <Splitter label="Height of the editor" share={height} isUpright={false} />
          <AnswerPane />
        </div>
        <Splitter label="Width of the editor" share={width} isUpright />
        <MapPane session={of} />
      </main>
      {isDragging.value && (
        <div class="drop">
          <Placeholder icon={FilePlus2} title="Drop a file to query it">
            <p>CSV, GeoJSON, shapefile, FlatGeobuf, GeoParquet or GeoPackage</p>
          </Placeholder>
        </div>
      )}
    </div>
  );
}

function Contents(): JSX.Element {
  if (signedOut.value !== null) return <SignIn />;
  if (failure.value !== null) {
    return (
      <Placeholder icon={Unplug} title="The console cannot begin">
        <p class="sentence">{failure}</p>
        <button onClick={() => void connect()}>Try again</button>
      </Placeholder>
    );
  }
  if (session.value === null) return <Placeholder title="Connecting" />;
  const { user, is_operator, version } = session.value;
  return (
    <>
      <header>
        <img src="/console/files/icon.svg" alt="" />
        <b title={`Version ${version}`}>geofed</b>
        <Tabs label="Pages" names={PAGES} chosen={page} />
        <span class="spacer" />
        {user !== null && <span class="muted">{is_operator ? `${user}, operator` : user}</span>}
        <IconButton
          of={isDark.value ? Sun : Moon}
          label={isDark.value ? "Light theme" : "Dark theme"}
          onClick={switchTheme}
        />
        {token.value !== null && <IconButton of={LogOut} label="Sign out" onClick={leave} />}
      </header>
      <Workspace of={session.value} />
      {page.value === "Activity" && <Activity />}
    </>
  );
}

export function Console(): JSX.Element {
  return (
    <>
      <Contents />
      <Notice />
    </>
  );
}
