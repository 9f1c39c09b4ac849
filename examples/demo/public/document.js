import { element, fromTemplate, showPerson } from './dom.js'

/** Shows one client's view of its tenant's document, until the client stops. */
export function showDocument (client, person) {
  const view = fromTemplate('document')
  const notes = client.channel('notes')
  let saved
  let isSaving = false

  function show (latest) {
    if (latest.version >= saved.version) saved = latest
    // What is being typed is newer than anything from the server.
    if (!isSaving && view.text.value !== saved.text) view.text.value = saved.text
  }

  async function save () {
    if (isSaving) return
    isSaving = true
    try {
      for (let sent; sent !== view.text.value;) {
        sent = view.text.value
        await notes.call('edit', sent)
      }
      view.problem.textContent = ''
    } catch (error) {
      view.problem.textContent = `Not saved: ${error.message}`
    }
    isSaving = false
    show(saved)
  }

  notes.on('subscribed', ({ state, resumed }) => {
    if (!resumed) show(saved = state)
    view.text.disabled = false
  })
  notes.on('message', show)
  notes.on('presence', ({ members }) => {
    view.members.replaceChildren(
      ...members.map(({ user, info }) => element('li', `${user}, ${info.role}`, { className: 'tag' }))
    )
  })
  notes.on('unsubscribed', ({ willRetry }) => {
    view.text.disabled = true
    view.text.value = ''
    view.members.replaceChildren()
    saved = { ...saved, text: '' }
    if (!willRetry) view.root.remove()
  })

  showPerson(view, person)
  view.text.ariaLabel = `The notes of ${person.tenant}, as ${person.user}`
  view.text.addEventListener('input', save)
  document.getElementById('documents').prepend(view.root)
}
