const dialog = document.querySelector("dialog");

// Everything from a trial is set as text, never as markup.
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

async function unpack(packed) {
  const bytes = Uint8Array.from(atob(packed), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

function trialView({ title, passages }, index) {
  const parts = passages.flatMap(([heading, text]) => [element("h4", heading), element("pre", text)]);
  const view = element("details", element("summary", title), ...(parts.length ? parts : [element("p", "No output.")]));
  view.open = index === 0;
  return view;
}

document.querySelector("#grid").addEventListener("click", async ({ target }) => {
  if (!target.dataset.trials) return;
  const { title, trials } = await unpack(target.dataset.trials);
  dialog.querySelector("h3").textContent = title;
  dialog.querySelector("div").replaceChildren(...trials.map(trialView));
  dialog.showModal();
});

document.querySelector("#filter").addEventListener("input", ({ target }) => {
  for (const row of document.querySelectorAll("#grid tbody tr")) {
    row.hidden = !row.cells[0].textContent.toLowerCase().includes(target.value.toLowerCase());
  }
});
