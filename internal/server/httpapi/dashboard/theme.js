// Not a module, so that it runs before the first paint.
{
  const themes = ['auto', 'light', 'dark'];
  const root = document.documentElement;
  root.dataset.theme = 'auto';
  try {
    root.dataset.theme = localStorage.getItem('titanic-theme') ?? 'auto';
  } catch { /* storage is turned off */ }

  addEventListener('DOMContentLoaded', () => {
    const button = document.getElementById('theme');
    const label = () => { button.textContent = `Theme: ${root.dataset.theme}`; };
    label();
    button.onclick = () => {
      root.dataset.theme = themes[(themes.indexOf(root.dataset.theme) + 1) % themes.length];
      label();
      try {
        localStorage.setItem('titanic-theme', root.dataset.theme);
      } catch { /* the choice lasts for this page */ }
    };
  });
}
