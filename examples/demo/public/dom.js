/** A copy of a `<template>`: its `root`, and its elements by `data-part`. Fill them through `textContent` only. */
export function fromTemplate (id) {
  const root = document.getElementById(id).content.firstElementChild.cloneNode(true)
  return {
    root, ...Object.fromEntries([...root.querySelectorAll('[data-part]')].map((part) => [part.dataset.part, part]))
  }
}

export function element (tag, textContent, properties) {
  return Object.assign(document.createElement(tag), { textContent, ...properties })
}

export function showPerson (view, { user, tenant, role }) {
  Object.assign(view.root.dataset, { user, tenant })
  view.initial.textContent = user[0]
  view.user.textContent = user
  view.detail.textContent = `${tenant} ${role}`
}
