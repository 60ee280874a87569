// The console's entry. State lives in signals, in the modules that change it, and the components draw it.
// Text from a database reaches the page only as a child or an attribute in JSX, which is never markup.

import "maplibre-gl/dist/maplibre-gl.css";
import "./styles/base.css";
import "./styles/sidebar.css";
import "./styles/editor.css";
import "./styles/answer.css";
import "./styles/map.css";
import "./styles/pages.css";

import { render } from "preact";
import { Console } from "./Console";
import { followLink } from "./editor/editor";
import { connect } from "./session/session";

render(<Console />, document.getElementById("console") ?? document.body);
followLink();
addEventListener("hashchange", followLink);
void connect();
