// A form for each event and each method.

import { messageOf } from "../connection.js";
import { button, element, empty, faint, show } from "./dom.js";
import { host, matches, state, update } from "./store.js";

/** @import { Member } from "./model.js" */

let chosen = "";

/** @type {import("./store.js").View} */
export const consoleView = {
  title: "Console",
  render(pane) {
    const { events, methods } = state.description;
    const all = [...methods, ...events];
    const member = all.find((each) => keyOf(each) === chosen) ?? all[0];
    const shown = all.filter((each) => matches(keyOf(each)));
    if (!pane.firstChild) pane.append(element("div", { class: "members" }), element("section"));
    show(pane.children[0], [shown.map(keyOf), member], () =>
      [...Map.groupBy(shown, groupOf)].map(([group, members]) => [
        element("h3", {}, group),
        members.map((each) => choice(each, each === member)),
      ]),
    );
    show(pane.children[1], member ?? null, () =>
      member ? form(member) : empty("No feature has an event or a service."),
    );
  },
};

/** @param {Member} member */
function groupOf({ feature, environment }) {
  if (!feature) return "Events";
  return environment === "main" ? feature : `${feature} in ${environment}`;
}

/** @param {Member} member */
function keyOf(member) {
  return `${groupOf(member)} ${member.name}`;
}

/**
 * @param {Member} member
 * @param {boolean} isChosen
 */
function choice(member, isChosen) {
  const choose = () => {
    chosen = keyOf(member);
    update();
  };
  return button(member.name, choose, { "data-key": keyOf(member), "aria-pressed": String(isChosen) });
}

/** @param {Member} member */
function form(member) {
  const { feature, name, parameters, result, remote } = member;
  const inputs = parameters.map(({ type, example }) =>
    element("input", {
      value: isText(type) ? "" : JSON.stringify(example),
      spellcheck: "false",
      autocomplete: "off",
    }),
  );
  const output = element("pre", { role: "status" });
  /** @param {SubmitEvent} event */
  const submit = async (event) => {
    event.preventDefault();
    if (member.async) Object.assign(output, { className: "", textContent: "Waiting for the answer…" });
    try {
      const answer = await send(
        member,
        inputs.map((input) => input.value),
      );
      Object.assign(output, {
        className: "answer",
        textContent: feature ? JSON.stringify(answer, null, 2) : "Delivered.",
      });
    } catch (error) {
      Object.assign(output, { className: "trouble", textContent: messageOf(error) });
    }
  };
  return element(
    "form",
    { submit },
    element(
      "div",
      { class: "title" },
      element("h2", {}, name),
      faint([result && `→ ${result}`, member.async && " async", remote && " remote"]),
    ),
    parameters.map(({ name, type }, at) =>
      element(
        "label",
        {},
        element("span", {}, name, faint(isText(type) ? ` ${type}` : ` ${type}, as JSON`)),
        inputs[at],
      ),
    ),
    element("button", { class: "primary" }, feature ? "Call" : "Emit"),
    output,
  );
}

/** @param {string} type */
function isText(type) {
  return type === "String" || type === "char";
}

/**
 * @param {Member} member
 * @param {string[]} texts
 */
function send({ feature, environment, name, parameters }, texts) {
  const values = parameters.map(({ name, type }, at) => {
    try {
      return isText(type) ? texts[at] : JSON.parse(texts[at], exactly);
    } catch (error) {
      throw new Error(`\`${name}\` is not JSON: ${messageOf(error)}`);
    }
  });
  return feature
    ? host.ask("call", { feature, method: name, arguments: values, environment })
    : host.ask("emit", { event: name, arguments: values });
}

/**
 * A number in JavaScript would round a large `u64`, so that is passed on as it was typed.
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
function exactly(_key, value, context) {
  if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
  return Reflect.get(JSON, "rawJSON")(context?.source);
}
