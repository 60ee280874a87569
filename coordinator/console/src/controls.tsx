// The small controls that several panes use.

import type { Signal } from "@preact/signals";
import type { IconNode } from "lucide";
import { h, type ComponentChildren, type JSX } from "preact";

export function Icon({ of }: { of: IconNode }): JSX.Element {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      {of.map(([tag, attributes]) => h(tag, attributes))}
    </svg>
  );
}

interface IconButtonProps {
  of: IconNode;
  label: string;
  onClick: () => void;
  pressed?: boolean;
}

export function IconButton({ of, label, onClick, pressed }: IconButtonProps): JSX.Element {
  return (
    <button
      type="button"
      class="plain square"
      title={label}
      aria-label={label}
      aria-pressed={pressed}
      onClick={onClick}
    >
      <Icon of={of} />
    </button>
  );
}

interface TabsProps<T> {
  label: string;
  names: readonly T[];
  chosen: Signal<T>;
}

export function Tabs<T extends string>({ label, names, chosen }: TabsProps<T>): JSX.Element {
  const move = (event: KeyboardEvent): void => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step === undefined) return;
    const at = (names.indexOf(chosen.value) + step + names.length) % names.length;
    const tab = (event.currentTarget as HTMLElement).children[at] as HTMLElement;
    tab.focus();
    tab.click();
  };
  return (
    <div role="tablist" aria-label={label} class="tabs" onKeyDown={move}>
      {names.map((name) => (
        <button
          key={name}
          role="tab"
          aria-selected={name === chosen.value}
          tabIndex={name === chosen.value ? 0 : -1}
          onClick={() => (chosen.value = name)}
        >
          {name}
        </button>
      ))}
    </div>
  );
}

interface PlaceholderProps {
  icon?: IconNode;
  title: string;
  children?: ComponentChildren;
}

/** Stands where there is nothing to show. Without an icon, it says that something is on its way. */
export function Placeholder({ icon, title, children }: PlaceholderProps): JSX.Element {
  return (
    <div class="placeholder">
      {icon ? <Icon of={icon} /> : <span class="spinner" />}
      <h2>{title}</h2>
      {children}
    </div>
  );
}

interface SplitterProps {
  label: string;
  /** The percentage of its parent that lies before it. */
  share: Signal<number>;
  isUpright: boolean;
}

export function Splitter({ label, share, isUpright }: SplitterProps): JSX.Element {
  const set = (percent: number): void => {
    share.value = Math.round(10 * Math.min(Math.max(percent, 15), 80)) / 10;
  };
  const drag = (event: PointerEvent): void => {
    const bar = event.currentTarget as HTMLElement;
    const all = bar.parentElement?.getBoundingClientRect();
    if (!all || !bar.hasPointerCapture(event.pointerId)) return;
    set(100 * (isUpright ? (event.clientX - all.left) / all.width : (event.clientY - all.top) / all.height));
  };
  return (
    <div
      role="separator"
      class="splitter"
      tabIndex={0}
      aria-label={label}
      aria-orientation={isUpright ? "vertical" : "horizontal"}
      aria-valuenow={share.value}
      onPointerDown={(event) => {
        event.preventDefault();
        event.currentTarget.setPointerCapture(event.pointerId);
      }}
      onPointerMove={drag}
      onKeyDown={({ key }) => {
        set(share.value + ({ ArrowLeft: -3, ArrowUp: -3, ArrowRight: 3, ArrowDown: 3 }[key] ?? 0));
      }}
    />
  );
}
