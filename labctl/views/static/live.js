// Keeps a page current: fetches it again, and replaces each [data-live] part that has changed.
"use strict";

const served = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.outerHTML]));
const afterRefresh = [];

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
  for (const task of afterRefresh) await task();
}

let lastHeard = new Date();

async function poll() {
  const began = performance.now();
  const offline = document.getElementById("offline");
  try {
    await refresh();
    lastHeard = new Date();
    offline.hidden = true;
  } catch (error) {
    offline.textContent = `not updated since ${lastHeard.toLocaleTimeString()}`;
    offline.title = error.message;
    offline.hidden = false;
  }
  // Rest four times as long as that took, so that a large run is not kept busy with being looked at.
  setTimeout(poll, Math.min(Math.max(document.hidden ? 10000 : 1000, 4 * (performance.now() - began)), 20000));
}

setTimeout(poll, 1000);
