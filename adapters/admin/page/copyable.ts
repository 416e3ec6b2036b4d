import { fill, h } from './dom.js'

const NOTED_MS = 2000

/** Browsers offer `navigator.clipboard` only over HTTPS and on localhost. */
function copyByCommand(text: string): boolean {
  const write = (event: ClipboardEvent) => {
    event.clipboardData?.setData('text/plain', text)
    event.preventDefault()
  }
  document.addEventListener('copy', write)
  const isCopied = document.execCommand('copy')
  document.removeEventListener('copy', write)
  return isCopied
}

/** A block of code with a Copy button. `name` completes "Copy …" for a screen reader. */
export function copyable(name: string, text: string): HTMLElement {
  const code = h('pre', '', text)
  const note = h('small', { role: 'status' })

  async function copy(): Promise<void> {
    try {
      await navigator.clipboard.writeText(text)
    } catch {
      getSelection()?.selectAllChildren(code)
      if (!copyByCommand(text)) return void fill(note, 'Selected. Copy it with the keyboard.')
      getSelection()?.removeAllRanges()
    }
    fill(note, 'Copied')
    setTimeout(() => fill(note), NOTED_MS)
  }
  const button = h('button', { ariaLabel: `Copy ${name}`, onclick: () => void copy() }, 'Copy')
  return h('div', 'copyable', code, h('div', '', button, note))
}
