// Conveniences only: the server makes every result, and the page works without this file.
"use strict";

const byId = (id) => document.getElementById(id);

function show(control, shown) {
  control.hidden = control.disabled = !shown;
}

// Show the fields that the statistic takes, and the variables that suit it.
function fitFields() {
  const statistic = byId("statistic");
  const own = statistic.selectedOptions[0].dataset.fields.split(" ");
  for (const field of byId("own-fields").children) {
    field.hidden = !own.includes(field.dataset.field);
    for (const control of field.querySelectorAll("input, select")) control.disabled = field.hidden;
  }
  const kind = { proportion: "groups", median: "ordered", quantile: "ordered" }[statistic.value] ?? "number";
  for (const option of byId("of").options) {
    if (option.value) show(option, kind in option.dataset || option.selected);
  }
  for (const picker of document.querySelectorAll(".picker")) {
    const isWritten = "written" in picker.querySelector("select").selectedOptions[0].dataset;
    show(picker.querySelector("input"), isWritten && !picker.hidden);
  }
}

// Offer the filter's variable its labels, or a box for a number or a date.
async function fitFilter() {
  const [column, comparison, box, list] = ["column", "comparison", "value", "label"].map((id) => byId(`filter-${id}`));
  const name = column.value;
  const { type, range } = column.selectedOptions[0].dataset;
  const hasLabels = type === "category" || type === "ordinal";
  byId("filter-rest").hidden = !name;
  for (const option of comparison.options) show(option, type !== "category" || option.index < 2);
  if (comparison.selectedOptions[0].disabled) comparison.selectedIndex = 0;
  show(box, name && !hasLabels);
  show(list, hasLabels);
  box.placeholder = range ?? "";
  list.replaceChildren();
  if (!hasLabels) return;
  const labels = await (await fetch(`/labels.json?${new URLSearchParams({ column: name })}`)).json();
  if (column.value !== name) return;
  list.replaceChildren(...labels.map((label) => new Option(label, label, false, label === box.value)));
}

async function searchCodebook() {
  const search = byId("search").value;
  const html = await (await fetch(`/codebook?${new URLSearchParams({ search })}`)).text();
  const found = new DOMParser().parseFromString(html, "text/html");
  if (byId("search").value !== search || !found.getElementById("variables")) return;
  for (const id of ["matches", "variables"]) byId(id).replaceChildren(...found.getElementById(id).childNodes);
}

byId("search").addEventListener("input", searchCodebook);
byId("search").form.addEventListener("submit", (event) => event.preventDefault());

const form = byId("query");
if (form) {
  form.addEventListener("change", fitFields);
  byId("filter-column").addEventListener("change", fitFilter);
  form.addEventListener("submit", () => (byId("progress").textContent = "Estimating in every copy…"));
  addEventListener("pageshow", () => (byId("progress").textContent = ""));
  fitFields();
  fitFilter();
}

for (const button of document.querySelectorAll("[data-copies]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(byId(button.dataset.copies).textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}
