// Keeps a page current: fetches it again, and replaces each [data-live] part that has changed.
"use strict";

const served = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.outerHTML]));

function replace(part, fresh) {
  const ticked = new Set([...part.querySelectorAll("input:checked")].map((box) => box.value));
  for (const box of fresh.querySelectorAll("input")) box.checked = ticked.has(box.value);
  part.replaceWith(fresh);
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(15000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok) throw new Error(page.querySelector(".banner")?.textContent);
  document.title = page.title;
  for (const fresh of page.querySelectorAll("[data-live]")) {
    if (served.get(fresh.id) === fresh.outerHTML) continue;
    served.set(fresh.id, fresh.outerHTML);
    replace(document.getElementById(fresh.id), fresh);
  }
}

const failingSince = new Map();

async function keepDoing(task) {
  const began = performance.now();
  try {
    await task();
    failingSince.delete(task);
  } catch (error) {
    if (!failingSince.has(task)) failingSince.set(task, `${new Date().toLocaleTimeString()}: ${error.message}`);
  }
  const [failure] = failingSince.values();
  Object.assign(document.getElementById("offline"), { hidden: !failure, textContent: `Not updated since ${failure}` });
  // Rest four times as long as that took, so that the computer is not kept busy with showing a large run.
  const rest = Math.max(document.hidden ? 10000 : 1000, 4 * (performance.now() - began));
  setTimeout(keepDoing, Math.min(rest, 20000), task);
}

setTimeout(keepDoing, 1000, refresh);
