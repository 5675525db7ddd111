# Six lensed quasars with published time-delay distances, for `make real-data`.
#
# Pixels and PSFs are fetched from the repositories below, both under the MIT licence.
# Delays: Bonvin et al. (2017, 2018, 2019), Tewes et al. (2013), Courbin et al. (2018) and Wong et
# al. (2024). Dispersions: TDCOSMO (2025). kappa_ext is a normal approximation of the published
# distribution (WGD2038: TDCOSMO/WGD2038-4008). The companions' priors are set wide about
# published fits; PG1115's is its group. Zero points and sky positions are approximate.
#
# `columns` are cells of the catalogue. `published` holds D_dt in Mpc with kappa_ext (16th, 50th and
# 84th percentiles), and gamma with its error. A lens's first image holds its row. Of each image:
#   quasars    (x, y) of A to D, arcsec from the centre of the array
#   cd         takes (column, row) to (east, north), in arcsec
#   rms        of the background; without it the file holds that, or a noise map
#   dead       (row, column) of bad pixels

repositories:
  dangilman/samana: 6ae29582380422089e2076334b8bd166f711a762
  ajshajib/DESJ0408_time_delay_cosmography: 0f3e9aa2c0f3b134947192e5b82524862a0e0486

sha256:
  dangilman/samana/samana/Data/ImageData/he0435_f115W.py:
    e97bd4007f439969d352b8ce598229d6a6494696a30733cdbcc5e22f3716f438
  dangilman/samana/samana/Data/ImageData/he0435_814w.py:
    6613029179d671741c064e5cf745462b991f8f9c956af3433ac89698c88a2d66
  dangilman/samana/samana/Data/ImageData/pg1115_f160w.py:
    967e57833a74a1a24e50b9529f10ce3ed3c00356eb572be9325fe6d97881e3af
  dangilman/samana/samana/Data/ImageData/rxj1131_f814W.py:
    8f92d8b22f1346f81937c91492a2aed13af3a94526fbe551e46b1dc74d3df978
  dangilman/samana/samana/Data/ImageData/wfi2033_f115W.py:
    aab1891afa738816047d71b954b1527f40883ab7d0fb393f99597f0852c44948
  dangilman/samana/samana/Data/ImageData/nircam_psf_models.py:
    72752e70eab9d999e90c95b2ce511ca70fec781c60c161534973571e3de1a52b
  dangilman/samana/samana/Data/ImageData/wfi2033_814w.py:
    1ad2deb2256aafb9192e15f982260763b3592b90a70d89158538b10629374164
  dangilman/samana/samana/Data/ImageData/wgd2038_814w.py:
    fdd5a4d0184d6021b989cd4dafb6d3e673256fa08f0f23eb3a4f71bdc46b3151
  ajshajib/DESJ0408_time_delay_cosmography/data/data_f160w.hdf5:
    45d70754643f366afcfc5e831812b96e2af26ee64586547cf136bb2554a568c4
  ajshajib/DESJ0408_time_delay_cosmography/data/psf_f160w.hdf5:
    bcc9f50427dbcfc9bcf66d2576e6d3a2522e326d8d297926d9dc52be718b7f1d
  ajshajib/DESJ0408_time_delay_cosmography/data/data_f814w.hdf5:
    e62bb52664290688376f6761af0d8fde24cbaf3f7caa00b2e69b6f60b993cea4
  ajshajib/DESJ0408_time_delay_cosmography/data/psf_f814w.hdf5:
    8c1523ab5811fcf7afbc14b97310b128229e30983cfd3b414804580216837123

lenses:
  HE0435:
    sky: [69.562, -12.2874]
    published:
      ddt: [2542, 2718, 2906]
      gamma: [1.93, 0.02]
      source: "Wong et al. 2017; Chen et al. 2019"
    columns:
      - {z_lens: 0.4546, z_source: 1.693}
      - {dt_B: 8.8, dt_C: 1.1, dt_D: 13.8}
      - {dt_err_B: 0.8, dt_err_C: 0.7, dt_err_D: 0.9}
      - {dt_cov_BC: 0.385, dt_cov_BD: 0.48, dt_cov_CD: 0.245}
      - {kappa_ext: 0.006, kappa_ext_err: 0.028}
      - {x_G1: 4.17, y_G1: 1.27, theta_E_G1: 0.38, theta_E_err_G1: 0.08, z_G1: 0.78}
      - {sigma_v: 226.6, sigma_v_err: 5.8, aperture_x: 0.55, aperture_y: 0.55, seeing: 0.15}
    images:
      F115W:
        pixels: dangilman/samana/samana/Data/ImageData/he0435_f115W.py
        psf: dangilman/samana/samana/Data/ImageData/he0435_f115W.py
        psf_array: psf_model
        columns: {pixel_scale: 0.03123, zero_point: 28.0, exposure_time: 1803.8}
        quasars: [[-0.923, -0.94], [-1.012, 0.634], [0.384, 1.235], [0.897, -0.526]]
        cd: [[-0.00927235, -0.0298204], [-0.0298204, 0.00927235]]
        rms: 0.01539
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/he0435_814w.py
        psf: dangilman/samana/samana/Data/ImageData/he0435_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 25.94, exposure_time: 1445}
        quasars: [[-1.144, 0.581], [0.332, 1.133], [1.321, -0.021], [-0.208, -1.034]]
        cd: [[-0.05, 0.0], [0.0, 0.05]]
        unit: ELECTRONS/S
        rms: 0.01181
        dead: [[68, 31]]
  PG1115:
    sky: [169.5707, 7.7661]
    published:
      ddt: [1337, 1458, 1585]
      gamma: [2.17, 0.05]
      source: "Chen et al. 2019"
    columns:
      - {z_lens: 0.311, z_source: 1.722}
      - {dt_B: 9.9, dt_D: 18.8}
      - {dt_err_B: 1.1, dt_err_D: 1.6}
      - {dt_cov_BD: 0.68}
      - {kappa_ext: 0.006, kappa_ext_err: 0.027}
      - {x_G1: 9.0, y_G1: -4.6, theta_E_G1: 2.0, theta_E_err_G1: 1.0, z_G1: 0.311}
      - {sigma_v: 235.7, sigma_v_err: 6.6, aperture_x: 0.55, aperture_y: 0.55, seeing: 0.15}
    images:
      F160W:
        pixels: dangilman/samana/samana/Data/ImageData/pg1115_f160w.py
        psf: dangilman/samana/samana/Data/ImageData/pg1115_f160w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 23.9, exposure_time: 10879}
        quasars: [[0.44, 1.354], [-0.887, -0.678], [-1.036, -0.226], [0.783, -0.609]]
        cd: [[-0.05, 0.0], [0.0, 0.05]]
        rms: 0.0019075
  RXJ1131:
    sky: [172.9644, -12.5329]
    published:
      ddt: [2025, 2096, 2203]
      gamma: [1.95, 0.05]
      source: "Suyu et al. 2014; Chen et al. 2019"
    columns:
      - {z_lens: 0.295, z_source: 0.654}
      - {dt_B: 0.7, dt_C: -0.4, dt_D: 91.4}
      - {dt_err_B: 1.4, dt_err_C: 2.0, dt_err_D: 1.5}
      - {kappa_ext: 0.074, kappa_ext_err: 0.045}
      - {sigma_v: 303.0, sigma_v_err: 8.3, seeing: 0.15, aperture_radius: 0.955}
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/rxj1131_f814W.py
        psf: dangilman/samana/samana/Data/ImageData/rxj1131_f814W.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 25.94, exposure_time: 1980}
        quasars: [[1.368, 1.226], [0.272, 1.685], [-0.988, 1.606], [-0.214, -1.516]]
        cd: [[0.02065827, 0.04552853], [0.04552853, -0.02065827]]
        unit: ELECTRONS/S
        rms: 0.0075095
  WFI2033:
    sky: [308.4253, -47.3956]
    published:
      ddt: [4568, 4836, 5275]
      gamma: [1.95, 0.02]
      source: "Rusu et al. 2020"
    columns:
      - {z_lens: 0.6575, z_source: 1.662}
      - {dt_B: 36.2, dt_C: 37.3, dt_D: 59.4}
      - {dt_err_B: 2.0, dt_err_C: 2.8, dt_err_D: 1.3}
      - {kappa_ext: 0.047, kappa_ext_err: 0.047}
      - {x_G1: 2.06, y_G1: -3.32, theta_E_G1: 0.85, theta_E_err_G1: 0.15, z_G1: 0.745}
      - {sigma_v: 210.7, sigma_v_err: 10.5, aperture_x: 0.55, aperture_y: 0.55, seeing: 0.15}
    images:
      F115W:
        pixels: dangilman/samana/samana/Data/ImageData/wfi2033_f115W.py
        psf: dangilman/samana/samana/Data/ImageData/nircam_psf_models.py
        psf_array: psf_model_starred_reconstruction
        columns: {pixel_scale: 0.03075, zero_point: 28.0, exposure_time: 1803.8}
        quasars: [[-1.013, 1.056], [1.23, -0.117], [0.944, 0.545], [-0.111, -0.875]]
        cd: [[-0.01654499, 0.02591725], [0.02592996, 0.01653688]]
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/wfi2033_814w.py
        psf: dangilman/samana/samana/Data/ImageData/wfi2033_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 25.94, exposure_time: 2085}
        quasars: [[-1.37, -0.347], [0.826, 0.913], [0.114, 1.028], [0.743, -0.625]]
        cd: [[-0.05, 0.0], [0.0, 0.05]]
        unit: ELECTRONS/S
        rms: 0.0058
  WGD2038:
    sky: [309.5113, -40.1371]
    published:
      ddt: [1300, 1680, 2080]
      gamma: [2.26, 0.04]
      source: "Shajib et al. 2022 (two codes: 2.22 and 2.30); Wong et al. 2024"
    columns:
      - {z_lens: 0.2283, z_source: 0.777}
      - {dt_B: 12.4, dt_C: 5.3, dt_D: 33.3}
      - {dt_err_B: 3.77, dt_err_C: 3.85, dt_err_D: 6.32}
      - {dt_cov_BC: 6.1, dt_cov_BD: 7.5, dt_cov_CD: 7.1}
      - {kappa_ext: 0.067, kappa_ext_err: 0.043}
      - {sigma_v: 254.7, sigma_v_err: 16.3, seeing: 1.26, aperture_radius: 1.5}
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/wgd2038_814w.py
        psf: dangilman/samana/samana/Data/ImageData/wgd2038_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[1.51, 0.5], [-0.797, -1.207], [0.714, -1.178], [-0.668, 0.884]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.0057
  DES0408:
    sky: [62.0905, -53.8999]
    published:
      ddt: [3258, 3365, 3508]
      gamma: [1.9, 0.03]
      source: "Shajib et al. 2020"
    columns:
      - {z_lens: 0.597, z_source: 2.375}
      - {dt_B: 112.1, dt_D: 155.5}
      - {dt_err_B: 2.1, dt_err_D: 12.8}
      - {kappa_ext: -0.045, kappa_ext_err: 0.03}
      - {x_G1: -1.08, y_G1: -6.52, theta_E_G1: 0.8, theta_E_err_G1: 0.14, z_G1: 0.769}
      - {x_G2: 0.41, y_G2: -13.58, theta_E_G2: 0.36, theta_E_err_G2: 0.1, z_G2: 0.771}
      - {sigma_v: 242.3, sigma_v_err: 12.2, seeing: 0.52, aperture_radius: 1.0}
    images:
      F160W:
        pixels: ajshajib/DESJ0408_time_delay_cosmography/data/data_f160w.hdf5
        psf: ajshajib/DESJ0408_time_delay_cosmography/data/psf_f160w.hdf5
        psf_array: kernel_point_source
        columns: {pixel_scale: 0.08002, zero_point: 25.94, exposure_time: 836}
        quasars: [[-1.748, -1.577], [2.01, 0.27], [2.125, -0.949], [0.09, 1.384]]
        cd: [[-0.080037224, -3.748556e-05], [-3.7513922e-05, 0.079999975]]
        unit: ELECTRONS/S
      F814W:
        pixels: ajshajib/DESJ0408_time_delay_cosmography/data/data_f814w.hdf5
        psf: ajshajib/DESJ0408_time_delay_cosmography/data/psf_f814w.hdf5
        psf_array: kernel_point_source
        columns: {pixel_scale: 0.04001, zero_point: 25.14, exposure_time: 1439}
        quasars: [[-1.923, -1.55], [1.833, 0.298], [1.949, -0.921], [-0.086, 1.412]]
        cd: [[-0.040022186, -2.5440872e-05], [-2.5452281e-05, 0.03999998]]
        unit: ELECTRONS/S
